"""The intensity that the clock and earlier observed events decide, in time and in space."""
