"""The results of fits: their classes, diagnostic messages, tables of estimates and summaries."""
