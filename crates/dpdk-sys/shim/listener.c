/* Hears the control frames that a NIC gives to the kernel, where DPDK shares the NIC with it. */
#include "shim.h"

#include <errno.h>
#include <linux/filter.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <netinet/in.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

#define TAG_OFFSET (2 * ETH_ALEN)
#define TAG_SIZE 4
#define IP_PROTOCOL_OFFSET (ETH_HLEN + 9)

int xs_listener_open(const char *interface)
{
	/* The kernel has taken any VLAN tag out of the frame by now. */
	struct sock_filter rules[] = {
		BPF_STMT(BPF_LD | BPF_W | BPF_ABS, SKF_AD_OFF + SKF_AD_PKTTYPE),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, PACKET_OUTGOING, 7, 0),
		BPF_STMT(BPF_LD | BPF_H | BPF_ABS, TAG_OFFSET),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, ETH_P_ARP, 4, 0),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, ETH_P_IP, 0, 4),
		BPF_STMT(BPF_LD | BPF_B | BPF_ABS, IP_PROTOCOL_OFFSET),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, IPPROTO_ICMP, 1, 0),
		BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, IPPROTO_IGMP, 0, 1),
		BPF_STMT(BPF_RET | BPF_K, UINT32_MAX),
		BPF_STMT(BPF_RET | BPF_K, 0),
	};
	const struct sock_fprog filter = {RTE_DIM(rules), rules};
	const struct sockaddr_ll address = {
		.sll_family = AF_PACKET, .sll_protocol = htons(ETH_P_ALL), .sll_ifindex = (int)if_nametoindex(interface)};
	const int on = 1;

	if (address.sll_ifindex == 0)
		return -errno;
	/* Protocol 0: it receives nothing until it has its filter and is bound. */
	int fd = socket(AF_PACKET, SOCK_RAW | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);

	if (fd < 0)
		return -errno;
	if (setsockopt(fd, SOL_SOCKET, SO_ATTACH_FILTER, &filter, sizeof(filter)) == 0 &&
	    setsockopt(fd, SOL_PACKET, PACKET_AUXDATA, &on, sizeof(on)) == 0 &&
	    bind(fd, (const struct sockaddr *)&address, sizeof(address)) == 0)
		return fd;
	int error = errno;
	close(fd);
	return -error;
}

int xs_listener_receive(int fd, uint8_t *frame, size_t room)
{
	union { struct cmsghdr header; uint8_t bytes[CMSG_SPACE(sizeof(struct tpacket_auxdata))]; } control;
	struct iovec part = {frame, room - TAG_SIZE};
	struct msghdr message = {
		.msg_iov = &part, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof(control)};
	struct tpacket_auxdata facts = {0};
	ssize_t size = recvmsg(fd, &message, 0);

	if (size < 0)
		return -errno;
	if (CMSG_FIRSTHDR(&message) != NULL)
		memcpy(&facts, CMSG_DATA(&control.header), sizeof(facts));
	if (!(facts.tp_status & TP_STATUS_VLAN_VALID) || size < TAG_OFFSET)
		return (int)size;

	const uint16_t tag[] = {htons(ETH_P_8021Q), htons(facts.tp_vlan_tci)};

	memmove(frame + TAG_OFFSET + TAG_SIZE, frame + TAG_OFFSET, (size_t)size - TAG_OFFSET);
	memcpy(frame + TAG_OFFSET, tag, TAG_SIZE);
	return (int)size + TAG_SIZE;
}

int xs_listener_set_group(int fd, const uint8_t *mac, bool is_member)
{
	struct packet_mreq request = {.mr_type = PACKET_MR_MULTICAST, .mr_alen = ETH_ALEN};
	struct sockaddr_ll bound;
	socklen_t size = sizeof(bound);

	if (getsockname(fd, (struct sockaddr *)&bound, &size) < 0)
		return -errno;
	request.mr_ifindex = bound.sll_ifindex;
	memcpy(request.mr_address, mac, ETH_ALEN);
	int option = is_member ? PACKET_ADD_MEMBERSHIP : PACKET_DROP_MEMBERSHIP;

	return setsockopt(fd, SOL_PACKET, option, &request, sizeof(request)) == 0 ? 0 : -errno;
}
