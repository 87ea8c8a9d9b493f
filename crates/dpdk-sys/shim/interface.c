/* Linux interfaces, and their addresses, routes and neighbours. These ask the kernel rather than
 * /sys, which shows another network namespace after a plain unshare. */
#include "shim.h"

#include <errno.h>
#include <ifaddrs.h>
#include <linux/if_packet.h>
#include <linux/rtnetlink.h>
#include <net/if.h>
#include <net/if_arp.h>
#include <netinet/in.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

/* The socket is kept open, since it is used many times a second, and closing one can take milliseconds. */
static int ask_kernel(unsigned long question, void *request)
{
	static _Thread_local int fd = -1;

	if (fd < 0)
		fd = socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0);
	return fd >= 0 && ioctl(fd, question, request) == 0 ? 0 : -errno;
}

static int ask_about(const char *name, unsigned long question, struct ifreq *request)
{
	memset(request, 0, sizeof(*request));
	snprintf(request->ifr_name, sizeof(request->ifr_name), "%s", name);
	return ask_kernel(question, request);
}

static uint32_t address_in(const struct sockaddr *address)
{
	struct sockaddr_in ipv4;

	memcpy(&ipv4, address, sizeof(ipv4));
	return ntohl(ipv4.sin_addr.s_addr);
}

int xs_interface_mtu(const char *name)
{
	struct ifreq request;
	int error = ask_about(name, SIOCGIFMTU, &request);

	return error != 0 ? error : request.ifr_mtu;
}

int xs_interface_flags(const char *name)
{
	struct ifreq request;
	int error = ask_about(name, SIOCGIFFLAGS, &request);

	return error != 0 ? error : (uint16_t)request.ifr_flags;
}

int xs_interface_index(const char *name)
{
	struct ifreq request;
	int error = ask_about(name, SIOCGIFINDEX, &request);

	return error != 0 ? error : request.ifr_ifindex;
}

bool xs_interface_is_running(const char *name)
{
	int flags = xs_interface_flags(name);

	return flags >= 0 && (flags & IFF_RUNNING);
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

int xs_kernel_address(const char *interface, uint32_t *address, uint32_t *mask)
{
	struct ifaddrs *all;
	size_t length = strlen(interface);
	int error = -EADDRNOTAVAIL;

	if (getifaddrs(&all) < 0)
		return -errno;
	for (const struct ifaddrs *it = all; it != NULL && error != 0; it = it->ifa_next) {
		/* An address with a label is listed as `eth0:label`. */
		if (it->ifa_addr == NULL || it->ifa_addr->sa_family != AF_INET ||
		    strcspn(it->ifa_name, ":") != length || strncmp(it->ifa_name, interface, length) != 0)
			continue;
		*address = address_in(it->ifa_addr);
		*mask = address_in(it->ifa_netmask);
		error = 0;
	}
	freeifaddrs(all);
	return error;
}

int xs_kernel_neighbour(const char *interface, uint32_t address, uint8_t *mac)
{
	struct sockaddr_in ipv4 = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(address)};
	struct arpreq request = {0};

	memcpy(&request.arp_pa, &ipv4, sizeof(ipv4));
	snprintf(request.arp_dev, sizeof(request.arp_dev), "%s", interface);
	int error = ask_kernel(SIOCGARP, &request);

	memcpy(mac, request.arp_ha.sa_data, RTE_ETHER_ADDR_LEN);
	return error != 0 ? error : request.arp_flags;
}

int xs_kernel_route(const char *interface, uint32_t source, uint32_t destination, uint32_t *gateway)
{
	static _Thread_local int fd = -1;
	struct attribute { struct rtattr header; uint32_t value; };
	int index = *interface != '\0' ? xs_interface_index(interface) : 0;
	const struct { struct nlmsghdr header; struct rtmsg route; struct attribute attributes[3]; } request = {
		{.nlmsg_len = sizeof(request), .nlmsg_type = RTM_GETROUTE, .nlmsg_flags = NLM_F_REQUEST},
		{.rtm_family = AF_INET, .rtm_dst_len = 32, .rtm_src_len = 32},
		{{{sizeof(struct attribute), RTA_DST}, htonl(destination)},
		 {{sizeof(struct attribute), RTA_SRC}, htonl(source)},
		 {{sizeof(struct attribute), RTA_OIF}, (uint32_t)index}},
	};
	union { struct nlmsghdr header; uint8_t bytes[1024]; } reply;

	if (index < 0)
		return index;
	if (fd < 0)
		fd = socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_ROUTE);
	/* The kernel has answered by the time that `send` returns. */
	ssize_t size = send(fd, &request, sizeof(request), 0) < 0 ? -1 : recv(fd, &reply, sizeof(reply), 0);

	if (size < 0)
		return -errno;
	if (!NLMSG_OK(&reply.header, size) || reply.header.nlmsg_type != RTM_NEWROUTE)
		return -ENETUNREACH;

	const struct rtmsg *route = NLMSG_DATA(&reply.header);
	int left = (int)RTM_PAYLOAD(&reply.header);

	*gateway = 0;
	for (const struct rtattr *item = RTM_RTA(route); RTA_OK(item, left); item = RTA_NEXT(item, left))
		if (item->rta_type == RTA_GATEWAY)
			*gateway = ntohl(*(const uint32_t *)RTA_DATA(item));
	return route->rtm_type;
}
