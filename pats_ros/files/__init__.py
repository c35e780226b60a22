"""Users' files: text tables and images in, results out without ever being half written."""

from pats_ros.files.atomic import atomic_file, atomic_folder, check_writable, write_json
from pats_ros.files.images import IMAGE_SUFFIXES, check_image_name, image_size, read_image, read_mask, write_image
from pats_ros.files.levels import stretch, to_8_bits
from pats_ros.files.matches import check_matches_name, read_matches, write_matches
from pats_ros.files.tables import Row, read_table, read_text
from pats_ros.files.yaml_files import read_yaml

__all__ = [
    "IMAGE_SUFFIXES",
    "Row",
    "atomic_file",
    "atomic_folder",
    "check_image_name",
    "check_matches_name",
    "check_writable",
    "image_size",
    "read_image",
    "read_mask",
    "read_matches",
    "read_table",
    "read_text",
    "read_yaml",
    "stretch",
    "to_8_bits",
    "write_image",
    "write_json",
    "write_matches",
]
