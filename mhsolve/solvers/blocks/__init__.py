"""One block solved exactly."""
