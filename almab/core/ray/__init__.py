"""Workers on Ray: a quiet `cluster`, the `dispatcher` that watches the workers, and what runs on each `worker`."""
