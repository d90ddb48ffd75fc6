"""Where jobs run: the loop that retries them, sandboxes, Dask and queues."""
