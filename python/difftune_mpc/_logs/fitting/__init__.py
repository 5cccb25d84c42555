"""From runs to a fitted plant, by the likelihood of a filter's prediction errors."""
