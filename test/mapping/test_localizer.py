import numpy as np

from pats_ros.geometry.motion import Motion
from pats_ros.mapping.localizer import Localizer
from pats_ros.mapping.storage.store import Store
from support.room import pose


def test_a_hint_names_only_keyframes_that_face_its_way(room):
    map = Store(room).map
    localizer, spread = Localizer(map), np.diag([9.0, 9, 0, 0, 0, 0])
    localizer.hint(Motion(map[1].pose, spread))
    ahead = localizer.hinted()
    localizer.hint(Motion(map[1].pose @ pose(yaw=180), spread))
    behind = localizer.hinted()
    assert 1 in ahead and behind and not ahead & behind
