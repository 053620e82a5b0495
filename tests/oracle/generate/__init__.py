"""Seeded generators of tables and of queries whose answer does not depend on the order of rows."""
