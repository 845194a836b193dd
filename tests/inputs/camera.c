/* A stand-in V4L2 driver, preloaded over ioctl(). The "device" is a plain file, which the caller maps as its buffers.
 * It offers YUYV and Y16 at 64x48, fills frame n with 50 + n (Y16: 3000 + n), and falls silent after 20 frames. */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/videodev2.h>
#include <stdarg.h>
#include <stdint.h>
#include <string.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

enum { WIDTH = 64, HEIGHT = 48, BYTES = WIDTH * HEIGHT * 2, STRIDE = 65536, BUFFERS = 32, FRAMES = 20 };
static uint32_t format = V4L2_PIX_FMT_YUYV, rate = 30, frames;
static int64_t started_us;

static int64_t now_us(void) {
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return now.tv_sec * 1000000LL + now.tv_nsec / 1000;
}

static int refuse(int reason) {
    errno = reason;
    return -1;
}

static int dequeue(int file, struct v4l2_buffer *buffer) {
    int64_t due_us = started_us + frames * 1000000LL / rate;
    while (frames >= FRAMES || now_us() < due_us) {
        if (fcntl(file, F_GETFL) & O_NONBLOCK) return refuse(EAGAIN);
        usleep(1000);
    }
    uint16_t pixels[WIDTH * HEIGHT];
    for (int at = 0; at < WIDTH * HEIGHT; at++) pixels[at] = (format == V4L2_PIX_FMT_Y16 ? 3000 : 0x8000 + 50) + frames;
    buffer->index = frames++;
    buffer->bytesused = pwrite(file, pixels, BYTES, buffer->index * STRIDE);
    buffer->timestamp = (struct timeval){due_us / 1000000, due_us % 1000000};
    return 0;
}

int ioctl(int file, unsigned long request, ...) {
    va_list more;
    va_start(more, request);
    void *argument = va_arg(more, void *);
    va_end(more);
    struct v4l2_pix_format *picture = &((struct v4l2_format *)argument)->fmt.pix;
    struct v4l2_captureparm *capture = &((struct v4l2_streamparm *)argument)->parm.capture;
    struct v4l2_buffer *buffer = argument;
    switch ((uint32_t)request) {
    case VIDIOC_QUERYCAP:
        ((struct v4l2_capability *)argument)->capabilities = V4L2_CAP_VIDEO_CAPTURE | V4L2_CAP_STREAMING;
        return 0;
    case VIDIOC_S_FMT:
        format = picture->pixelformat == V4L2_PIX_FMT_Y16 ? V4L2_PIX_FMT_Y16 : V4L2_PIX_FMT_YUYV;
        /* fall through */
    case VIDIOC_G_FMT:
        *picture = (struct v4l2_pix_format){WIDTH, HEIGHT, format, V4L2_FIELD_NONE, WIDTH * 2, BYTES};
        return 0;
    case VIDIOC_S_PARM:
        rate = capture->timeperframe.denominator / capture->timeperframe.numerator;
        /* fall through */
    case VIDIOC_G_PARM:
        capture->capability = V4L2_CAP_TIMEPERFRAME;
        capture->timeperframe = (struct v4l2_fract){1, rate};
        return 0;
    case VIDIOC_REQBUFS:
        ((struct v4l2_requestbuffers *)argument)->count = BUFFERS;
        return ftruncate(file, BUFFERS * STRIDE);
    case VIDIOC_QUERYBUF:
        buffer->length = BYTES;
        buffer->m.offset = buffer->index * STRIDE;
        return 0;
    case VIDIOC_STREAMON:
        started_us = now_us();
        return 0;
    case VIDIOC_DQBUF:
        return dequeue(file, buffer);
    case VIDIOC_G_INPUT:
    case VIDIOC_ENUMINPUT:
    case VIDIOC_QBUF:
    case VIDIOC_STREAMOFF:
        return 0;
    default:
        return syscall(SYS_ioctl, file, request, argument);
    }
}
