"""Files in and out: tables of measurements and estimates, saved designs, and C."""
