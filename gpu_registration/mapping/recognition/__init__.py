"""Where in this map is this? Localisation, loop closure and joining components all ask here."""
