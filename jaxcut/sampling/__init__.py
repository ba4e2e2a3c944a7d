"""A path's jumps: the plan that the host makes for them, the streams and tables that the device
draws them from, and the random words behind both."""
