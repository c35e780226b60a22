# Asks for the pose of keyframe id1 in keyframe id0. Exactly one Matches and one RelativePose answer it.

# Chosen by the sender and copied into both answers. Of several nodes, the one whose
# shard_index equals request_id modulo shard_count answers.
uint64 request_id

uint64 id0
uint64 id1
