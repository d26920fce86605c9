/* An outbreak, as a simulator that knows nothing of rare events.
 *
 * Usage: outbreak SEED DAYS
 *
 * It reads restart.txt (the number infected now, and the most so far), runs on for DAYS, and writes the
 * file again. Each case infects another at the rate 0.6 a day, and recovers at the rate 1.
 */
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>

static const double INFECTION = 0.6, RECOVERY = 1.0;

/* SplitMix64 (Steele, Lea and Flood 2014), whose streams are unrelated even for neighbouring seeds. */
static double uniform(uint64_t *state) {
    uint64_t z = *state += 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return (((z ^ z >> 31) >> 11) + 0.5) / 9007199254740992.0;
}

int main(int argc, char **argv) {
    if (argc != 3) {
        fprintf(stderr, "usage: outbreak SEED DAYS\n");
        return 2;
    }
    uint64_t state = strtoull(argv[1], NULL, 10);
    double days_left = atof(argv[2]);
    int infected, peak;

    FILE *file = fopen("restart.txt", "r");
    if (!file || fscanf(file, "%d %d", &infected, &peak) != 2) {
        fprintf(stderr, "cannot read restart.txt\n");
        return 1;
    }
    fclose(file);

    while (infected > 0) {
        days_left += log(uniform(&state)) / (infected * (INFECTION + RECOVERY));
        if (days_left < 0) break;
        infected += uniform(&state) < INFECTION / (INFECTION + RECOVERY) ? 1 : -1;
        if (infected > peak) peak = infected;
    }

    file = fopen("restart.txt", "w");
    if (!file || fprintf(file, "%d %d\n", infected, peak) < 0 || fclose(file)) {
        perror("restart.txt");
        return 1;
    }
    return 0;
}
