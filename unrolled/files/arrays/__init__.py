"""The arrays that a file holds, whatever its format, and what their axes may mean."""
