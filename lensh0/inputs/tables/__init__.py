"""The one reader of tables, and the cells, chains and samples that are read with it."""
