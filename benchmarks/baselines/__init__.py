"""The same rates, computed as a competent user would without jaxcoexist."""
