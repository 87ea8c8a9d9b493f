/* What DPDK's af_packet driver leaves to its caller. These ask the kernel rather than
 * /sys, which shows another network namespace after a plain unshare. */
#include "shim.h"

#include <errno.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

int xs_interface_mtu(const char *name)
{
	struct ifreq request = { 0 };
	int fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return -errno;
	snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
	int result = ioctl(fd, SIOCGIFMTU, &request) == 0 ? request.ifr_mtu : -errno;
	close(fd);
	return result;
}

int xs_interface_all_multicast(const char *name)
{
	struct packet_mreq request = { .mr_ifindex = (int)if_nametoindex(name), .mr_type = PACKET_MR_ALLMULTI };
	/* Protocol 0: this socket receives nothing itself. */
	int fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC, 0);

	if (fd < 0)
		return -errno;
	if (setsockopt(fd, SOL_PACKET, PACKET_ADD_MEMBERSHIP, &request, sizeof(request)) == 0)
		return fd;
	int error = errno;
	close(fd);
	return -error;
}

bool xs_can_lock_memory(size_t bytes)
{
	void *map = mmap(NULL, bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_LOCKED, -1, 0);

	return map != MAP_FAILED && munmap(map, bytes) == 0;
}

bool xs_interface_is_running(const char *name)
{
	/* Kept open, since this is asked many times a second, and closing a socket can take milliseconds. */
	static _Thread_local int probe = -1;
	struct ifreq request = {0};

	if (probe < 0)
		probe = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	strncpy(request.ifr_name, name, IFNAMSIZ - 1);
	return ioctl(probe, SIOCGIFFLAGS, &request) == 0 && (request.ifr_flags & IFF_RUNNING);
}
