"""The paper's models and experiments. The screening job never imports this package."""
