# One of the two images of a result.

# The image's own header.
std_msgs/Header header

# The keyframe's id, or the number that the node gave a frame of its streams.
uint64 id

# In pixels, as the image was sent. 0 if there is no such image.
uint32 width
uint32 height
