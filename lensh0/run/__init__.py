"""What every command runs on: workers, the cache and the folder of results."""
