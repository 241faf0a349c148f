"""Text in rows and columns: its layout, the roles of its columns, and its ids and numbers."""
