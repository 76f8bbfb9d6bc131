"""From a YAML file to rules, with every mistake reported by its line."""
