"""Any table or file to clean chunks. Knows no formula."""
