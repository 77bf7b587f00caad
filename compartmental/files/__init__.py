"""Reading and writing files, whatever they hold: text, YAML, tables and atomic writes."""
