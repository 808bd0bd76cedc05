"""Reading and rewriting jaxprs, and caching compiled programs."""
