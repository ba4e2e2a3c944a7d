"""What can be sampled: the base class, and the processes that run forward in time.
Each is a pure function of a key."""
