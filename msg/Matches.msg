# The correspondences of one pair. A RelativePose with the same first five fields goes with it.

# View 1's stamp and view 0's frame.
std_msgs/Header header
View view0
View view1
# The request's or service call's. 0 for a pair from the streams.
uint64 request_id
# One of RelativePose's SOURCE_ constants.
uint8 source

# x, y, x, y, ... in the pixels of the images as sent. (0, 0) is the first pixel's centre.
float32[] points0
float32[] points1

# One value a match in each.
# From 0 to 1.
float32[] confidence
# A length in image 1 over the same length in image 0.
float32[] scale
# 1 where the match agrees with the best pose found, even one that was refused; else 0.
uint8[] inliers
