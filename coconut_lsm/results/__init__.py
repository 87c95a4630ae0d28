"""Private: search results as users see them: `Hits`, their tables and their pictures."""
