"""What people look at: the dashboard and its API, the report, plots and tables."""
