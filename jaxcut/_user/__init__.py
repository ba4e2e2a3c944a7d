"""All that touches a function written by a user: its trace, its switches and its tables."""
