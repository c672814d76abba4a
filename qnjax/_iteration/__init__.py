"""The iteration that every front end shares. It knows no formula."""
