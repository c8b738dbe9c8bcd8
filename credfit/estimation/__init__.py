"""The one fitting engine: from clean rows to frozen estimates."""
