"""The shipped bases, and the recipes that rebuild them."""
