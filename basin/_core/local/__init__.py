"""The arithmetic of the local methods and of finite differences."""
