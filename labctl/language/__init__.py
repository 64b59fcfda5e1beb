"""From YAML files to a plan."""
