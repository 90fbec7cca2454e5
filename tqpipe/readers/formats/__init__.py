"""One file a format. Each gives `claims(source)` and `read(source, options)`."""
