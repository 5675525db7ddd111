"""Tables, exported models and the report."""
