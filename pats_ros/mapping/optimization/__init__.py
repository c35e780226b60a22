"""The poses that fit the map's measurements best."""
