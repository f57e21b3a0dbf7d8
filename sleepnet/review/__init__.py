"""The scoring page of `sleepnet review`: its server and its static files."""
