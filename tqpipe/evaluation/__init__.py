"""Every likelihood call: counted, journalled, and run here or on a pool of workers."""
