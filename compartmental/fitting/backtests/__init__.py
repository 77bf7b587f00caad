"""Backtests: refit on the data as they stood at past dates, and score the forecasts."""
