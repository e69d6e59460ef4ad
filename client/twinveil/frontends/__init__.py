"""Each package here translates one outside protocol into calls of the public API."""
