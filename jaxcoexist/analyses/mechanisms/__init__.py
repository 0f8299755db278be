"""Why species coexist: partitions, and niche and fitness differences."""
