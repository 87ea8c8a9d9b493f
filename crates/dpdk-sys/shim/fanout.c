/* Gives each interface that DPDK's af_packet driver opens a fanout group that no other process has.
 *
 * The driver numbers the group getpid() ^ ifindex, and has no argument for another number. If a
 * second process comes to the same number, it cannot open its interface; or, if that is the same
 * interface, as between two containers, each silently gets only some of the flows. The driver is a
 * shared library, so its call arrives here, as do all the others of the process. */
#include "shim.h"

#include <linux/if_packet.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>

/* The rest of the option is the group's mode and flags. */
#define GROUP_NUMBER 0xffffu

static int set_option(int fd, int level, int name, const void *value, socklen_t size)
{
	return (int)syscall(SYS_setsockopt, fd, level, name, value, size);
}

static int join_own_group(int fd, uint32_t asked)
{
	/* The driver sets up all the queues of one interface in a row. */
	static _Thread_local struct { int interface; uint32_t option; } last;
	struct sockaddr_ll bound = { 0 };
	socklen_t size = sizeof(bound);

	if (getsockname(fd, (struct sockaddr *)&bound, &size) < 0)
		return -1;
	if (last.interface != 0 && last.interface == bound.sll_ifindex)
		return set_option(fd, SOL_PACKET, PACKET_FANOUT, &last.option, sizeof(last.option));

	uint32_t any = (asked & ~GROUP_NUMBER) | PACKET_FANOUT_FLAG_UNIQUEID << 16, given;

	size = sizeof(given);
	if (set_option(fd, SOL_PACKET, PACKET_FANOUT, &any, sizeof(any)) < 0 ||
	    getsockopt(fd, SOL_PACKET, PACKET_FANOUT, &given, &size) < 0)
		return -1;
	last.interface = bound.sll_ifindex;
	last.option = (asked & ~GROUP_NUMBER) | (given & GROUP_NUMBER);
	return 0;
}

int setsockopt(int fd, int level, int name, const void *value, socklen_t size)
{
	if (level == SOL_PACKET && name == PACKET_FANOUT && size == sizeof(uint32_t))
		return join_own_group(fd, *(const uint32_t *)value);
	return set_option(fd, level, name, value, size);
}
