read x < x
if [ $(($1 % 3)) = 0 ]; then x=$((x + 1)); else x=$((x - 1)); fi
echo $x > x
