"""The ITU-T's limits on time error, and the filters that they are measured through."""
