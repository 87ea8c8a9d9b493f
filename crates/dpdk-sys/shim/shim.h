/* What Rust cannot take from DPDK's headers directly: inline functions, macros, and
 * structures whose layout changes between 22.11 and 25.11. Functions that return int
 * return 0 or a negative errno. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include <rte_eal.h>
#include <rte_errno.h>
#include <rte_ethdev.h>
#include <rte_lcore.h>
#include <rte_mbuf.h>

/* Rust reads and writes an mbuf's hot fields itself, to save a call for each packet. */
enum {
	XS_MBUF_BUF_ADDR = offsetof(struct rte_mbuf, buf_addr),
	XS_MBUF_BUF_LEN = offsetof(struct rte_mbuf, buf_len),
	XS_MBUF_DATA_OFF = offsetof(struct rte_mbuf, data_off),
	XS_MBUF_DATA_LEN = offsetof(struct rte_mbuf, data_len),
	XS_MBUF_PKT_LEN = offsetof(struct rte_mbuf, pkt_len),
	XS_MBUF_NB_SEGS = offsetof(struct rte_mbuf, nb_segs),
	XS_MBUF_REFCNT = offsetof(struct rte_mbuf, refcnt),
	XS_MBUF_OL_FLAGS = offsetof(struct rte_mbuf, ol_flags),
	XS_MBUF_TX_OFFLOAD = offsetof(struct rte_mbuf, tx_offload),
	XS_MBUF_POOL = offsetof(struct rte_mbuf, pool),
	XS_MBUF_NEXT = offsetof(struct rte_mbuf, next),
	XS_MBUF_SIZE = sizeof(struct rte_mbuf),
	XS_HEADROOM = RTE_PKTMBUF_HEADROOM,
	XS_L2_LEN_SHIFT = RTE_MBUF_L2_LEN_OFS,
	XS_L3_LEN_SHIFT = RTE_MBUF_L3_LEN_OFS,
	XS_MAX_PORTS = RTE_MAX_ETHPORTS,
	XS_PAGE = 4096,
	/* What is left of a page beside the pool's header, the mbuf and its headroom. */
	XS_PAGE_ROOM = XS_PAGE - RTE_CACHE_LINE_SIZE - XS_MBUF_SIZE - XS_HEADROOM,
};

static const uint64_t XS_TX_CHECKSUMS = RTE_MBUF_F_TX_IPV4 | RTE_MBUF_F_TX_IP_CKSUM | RTE_MBUF_F_TX_UDP_CKSUM;
static const uint64_t XS_TX_IPV4 = RTE_MBUF_F_TX_IPV4;
/* Each verdict has two bits, and both set means that the NIC did not check. */
static const uint64_t XS_RX_CHECKSUMS = RTE_MBUF_F_RX_IP_CKSUM_MASK | RTE_MBUF_F_RX_L4_CKSUM_MASK;
static const uint64_t XS_RX_CHECKSUMS_GOOD = RTE_MBUF_F_RX_IP_CKSUM_GOOD | RTE_MBUF_F_RX_L4_CKSUM_GOOD;
static const uint64_t XS_BORROWED_BUFFER = RTE_MBUF_F_INDIRECT | RTE_MBUF_F_EXTERNAL;

struct xs_port_info {
	const char *driver;
	uint16_t max_rx_queues;
	uint16_t max_tx_queues;
	uint16_t max_mtu;
	bool checksum_offload;
	bool launch_time;
	bool receive_time;
	uint8_t mac[6];
};

struct xs_port_setup {
	uint16_t rx_queues;
	uint16_t tx_queues;
	uint16_t descriptors;
	uint16_t mtu; /* 0 keeps the driver's default */
	bool scatter;
	bool checksum_offload;
	bool launch_time;
	bool receive_time;
};

struct xs_port_offloads {
	bool gather;
	bool rx_checksums;
	bool vlan_filter;
};

struct xs_port_stats {
	uint64_t missed;
	uint64_t no_mbuf;
	uint64_t rx_errors;
	uint64_t tx_errors;
};

int xs_errno(void);
void xs_log_to_stderr(void);
uint64_t xs_cycles(void);
const char *xs_version(void);

/* A pool of mbufs that each fill one page, with no gap between them. NULL sets rte_errno. */
struct rte_mempool *xs_pool_create_in_pages(const char *name, unsigned count, unsigned cache, int socket);
int xs_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count);
void xs_free(struct rte_mbuf *mbuf);
/* Copies all the segments of a packet to `to`, which has room for them. */
bool xs_gather(const struct rte_mbuf *mbuf, uint8_t *to);

int xs_port_info(uint16_t port, struct xs_port_info *info);
/* `rx_pools` has one pool for each RX queue. */
int xs_port_setup(uint16_t port, const struct xs_port_setup *setup, struct rte_mempool *const *rx_pools);
/* As above, with further offloads. */
int xs_port_configure(uint16_t port, const struct xs_port_setup *setup, const struct xs_port_offloads *offloads,
		      struct rte_mempool *const *rx_pools);
int xs_port_offloads(uint16_t port, struct xs_port_offloads *offered);
int xs_port_isolate(uint16_t port);
int xs_port_watch_for_reset(uint16_t port);
bool xs_port_was_reset(uint16_t port);
int xs_port_stats(uint16_t port, struct xs_port_stats *stats);
bool xs_port_link_is_up(uint16_t port);
/* As above, with the speed, or 0 if that is unknown. */
bool xs_port_link(uint16_t port, uint32_t *megabits);
/* `macs` holds `count` addresses of six bytes each. */
int xs_port_set_groups(uint16_t port, const uint8_t *macs, uint32_t count);
int xs_port_add_address(uint16_t port, const uint8_t *mac);
int xs_port_remove_address(uint16_t port, const uint8_t *mac);
/* In host byte order. A source of 0 matches any. */
int xs_port_steer(uint16_t port, uint32_t source, uint32_t destination, uint16_t udp_port, uint16_t queue,
		  void **rule);
void xs_port_unsteer(uint16_t port, void *rule);
int xs_port_xstat(uint16_t port, const char *name, uint64_t *value);
int xs_port_xstat_id(uint16_t port, const char *name, uint64_t *id);
int xs_port_xstats(uint16_t port, const uint64_t *ids, uint64_t *values, unsigned count);
int xs_register_timestamp(bool transmit, int *offset, uint64_t *flag);
int xs_port_clock(uint16_t port, uint64_t *time);
int xs_port_timesync_time(uint16_t port, uint64_t *time);
uint16_t xs_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);
uint16_t xs_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count);

/* Linux interfaces. The first returns the MTU; the second a socket that keeps the interface
 * receiving every multicast group until it is closed. */
int xs_interface_mtu(const char *name);
int xs_interface_all_multicast(const char *name);
bool xs_interface_is_running(const char *name);
bool xs_can_lock_memory(size_t bytes);
int xs_interface_index(const char *name);
/* Returns the interface's IFF_ flags. */
int xs_interface_flags(const char *name);

/* The kernel's tables. Addresses are in host byte order. */
int xs_kernel_address(const char *interface, uint32_t *address, uint32_t *mask);
/* Returns the route's RTN_ type. An empty `interface` and a `source` of 0 match any. */
int xs_kernel_route(const char *interface, uint32_t source, uint32_t destination, uint32_t *gateway);
/* Returns the entry's ATF_ flags. */
int xs_kernel_neighbour(const char *interface, uint32_t address, uint8_t *mac);

/* A socket that gets a copy of the ARP, ICMP and IGMP that the kernel receives on an interface. */
int xs_listener_open(const char *interface);
/* Returns the length of a frame, with its VLAN tag, or -EAGAIN. */
int xs_listener_receive(int fd, uint8_t *frame, size_t room);
int xs_listener_set_group(int fd, const uint8_t *mac, bool is_member);

/* One of the sockets that DPDK's af_packet driver has opened. */
struct xs_packet_socket {
	int fd;
	/* The PACKET_FANOUT option that the driver asked for. */
	uint32_t fanout;
	uint32_t rx_bytes;
	uint32_t block_size, blocks, frame_size;
};

/* Gives a copy, for the caller to close, of the oldest socket on this interface that has not been given before. */
int xs_packet_socket_take(const char *interface, struct xs_packet_socket *socket);
/* Has the kernel spread the interface's flows over these sockets, and no others. */
int xs_packet_sockets_join(const struct xs_packet_socket *sockets, unsigned count);
/* Hides what this socket sends from the other sockets that are given the same mark. */
int xs_packet_socket_hide_output(const struct xs_packet_socket *socket, uint32_t mark);
/* Drops the frames that wait in the TX ring. */
int xs_packet_socket_discard_unsent(const struct xs_packet_socket *socket);
