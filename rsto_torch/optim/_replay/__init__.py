"""Running a closure twice, or over a whole loader, so that only one call leaves a trace."""
