"""The keys of model, study and fit files, as tables of fields.

The readers take their keys from these tables, and `compartmental schema` generates the JSON Schemas
from them. `fields` defines the tables' vocabulary; each other module covers one part of a file.
"""
