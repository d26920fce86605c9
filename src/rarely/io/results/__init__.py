"""Result files: one netCDF-4 file for a result or an estimate, which holds no code.

`files` lays an answer out as named arrays and texts, with `states` and `methods` for the two parts that may
hold a user's objects. `schema` fixes the stored names, and `netcdf` writes and checks the bytes.
"""
