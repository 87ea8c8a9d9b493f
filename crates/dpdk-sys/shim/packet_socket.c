/* Reaches the sockets of DPDK's af_packet driver, which has no call that gives them, and holds back
 * two of its requests. The driver is a shared library, so its calls of setsockopt and ioctl arrive
 * here, as do all the others of the process. */
#include "shim.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

/* The rest of the fanout option is the group's mode and flags. */
#define GROUP_NUMBER 0xffffu

/* The driver opens its sockets on the thread that starts DPDK, which also takes them. */
static _Thread_local struct xs_packet_socket *opened;
static _Thread_local unsigned opened_count;
static _Thread_local uint32_t last_rx_bytes;

static int set_option(int fd, int level, int name, const void *value, socklen_t size)
{
	return (int)syscall(SYS_setsockopt, fd, level, name, value, size);
}

int setsockopt(int fd, int level, int name, const void *value, socklen_t size)
{
	const struct tpacket_req *ring = level == SOL_PACKET && size == sizeof(*ring) ? value : NULL;

	if (ring != NULL && name == PACKET_RX_RING)
		last_rx_bytes = ring->tp_block_size * ring->tp_block_nr;
	if (ring != NULL && name == PACKET_TX_RING) {
		struct xs_packet_socket *more = realloc(opened, (opened_count + 1) * sizeof(*opened));

		if (more == NULL)
			return -1;
		opened = more;
		opened[opened_count++] = (struct xs_packet_socket){
			fd, 0, last_rx_bytes, ring->tp_block_size, ring->tp_block_nr, ring->tp_frame_size};
	}
	/* The driver numbers its fanout group getpid() ^ ifindex. Two ports on one interface, or two
	 * containers, would share that group, and each would silently get only some of the flows. */
	if (level == SOL_PACKET && name == PACKET_FANOUT && opened_count > 0 && opened[opened_count - 1].fd == fd) {
		opened[opened_count - 1].fanout = *(const uint32_t *)value;
		return 0;
	}
	return set_option(fd, level, name, value, size);
}

int ioctl(int fd, unsigned long request, ...)
{
	va_list arguments;

	va_start(arguments, request);
	void *argument = va_arg(arguments, void *);
	va_end(arguments);

	/* Starting a port gives the interface the MAC address that it has already. The kernel would
	 * forget all the interface's neighbours, including those that were set by hand. */
	if (request == SIOCSIFHWADDR) {
		const struct ifreq *wanted = argument;
		struct ifreq found = *wanted;

		if (syscall(SYS_ioctl, fd, SIOCGIFHWADDR, &found) == 0 &&
		    memcmp(found.ifr_hwaddr.sa_data, wanted->ifr_hwaddr.sa_data, RTE_ETHER_ADDR_LEN) == 0)
			return 0;
	}
	return (int)syscall(SYS_ioctl, fd, request, argument);
}

int xs_packet_socket_take(const char *interface, struct xs_packet_socket *socket)
{
	int index = (int)if_nametoindex(interface);

	for (struct xs_packet_socket *it = opened; it < opened + opened_count; it++) {
		struct sockaddr_ll bound = {0};
		socklen_t size = sizeof(bound);

		if (getsockname(it->fd, (struct sockaddr *)&bound, &size) == 0 && bound.sll_family == AF_PACKET &&
		    bound.sll_ifindex == index) {
			*socket = *it;
			socket->fd = fcntl(it->fd, F_DUPFD_CLOEXEC, 0);
			it->fd = -1;
			return socket->fd < 0 ? -errno : 0;
		}
	}
	return -ENODEV;
}

int xs_packet_sockets_join(const struct xs_packet_socket *sockets, unsigned count)
{
	uint32_t mode = sockets->fanout & ~GROUP_NUMBER, option = mode | PACKET_FANOUT_FLAG_UNIQUEID << 16;
	socklen_t size = sizeof(option);

	if (set_option(sockets->fd, SOL_PACKET, PACKET_FANOUT, &option, size) < 0 ||
	    getsockopt(sockets->fd, SOL_PACKET, PACKET_FANOUT, &option, &size) < 0)
		return -errno;
	option = mode | (option & GROUP_NUMBER);
	for (unsigned other = 1; other < count; other++)
		if (set_option(sockets[other].fd, SOL_PACKET, PACKET_FANOUT, &option, size) < 0)
			return -errno;
	return 0;
}

int xs_packet_socket_hide_output(const struct xs_packet_socket *socket, uint32_t mark)
{
	struct sock_filter rules[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, SKF_AD_OFF + SKF_AD_PKTTYPE),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, PACKET_OUTGOING, 0, 3),
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, SKF_AD_OFF + SKF_AD_MARK),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, mark, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, 0),
		BPF_STMT(BPF_RET | BPF_K, UINT32_MAX),
	};
	const struct sock_fprog filter = {RTE_DIM(rules), rules};

	if (set_option(socket->fd, SOL_SOCKET, SO_MARK, &mark, sizeof(mark)) < 0 ||
	    set_option(socket->fd, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof(filter)) < 0)
		return -errno;
	return 0;
}

int xs_packet_socket_discard_unsent(const struct xs_packet_socket *socket)
{
	size_t bytes = socket->rx_bytes + (size_t)socket->block_size * socket->blocks;
	uint8_t *rings = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_SHARED, socket->fd, 0);

	if (rings == MAP_FAILED)
		return -errno;
	for (size_t block = socket->rx_bytes; block < bytes; block += socket->block_size)
		for (size_t at = 0; at + socket->frame_size <= socket->block_size; at += socket->frame_size) {
			volatile struct tpacket2_hdr *frame = (struct tpacket2_hdr *)(rings + block + at);

			/* The kernel stops at a frame that is free, but passes over one that is too long. */
			if (frame->tp_status == TP_STATUS_SEND_REQUEST)
				frame->tp_len = socket->frame_size;
		}
	munmap(rings, bytes);
	/* This has it pass over them now, so that the ring is free for new frames. */
	send(socket->fd, NULL, 0, MSG_DONTWAIT);
	return 0;
}
