"""The operator's page. It is served by a process of its own, so no browser can delay a cycle."""
