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
};

static const uint64_t XS_TX_CHECKSUMS = RTE_MBUF_F_TX_IPV4 | RTE_MBUF_F_TX_IP_CKSUM | RTE_MBUF_F_TX_UDP_CKSUM;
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

struct xs_port_stats {
	uint64_t missed;
	uint64_t no_mbuf;
	uint64_t rx_errors;
	uint64_t tx_errors;
};

int xs_errno(void);
void xs_log_to_stderr(void);
uint64_t xs_cycles(void);

int xs_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count);
void xs_free(struct rte_mbuf *mbuf);
/* Copies all the segments of a packet to `to`, which has room for them. */
bool xs_gather(const struct rte_mbuf *mbuf, uint8_t *to);

int xs_port_info(uint16_t port, struct xs_port_info *info);
/* `rx_pools` has one pool for each RX queue. */
int xs_port_setup(uint16_t port, const struct xs_port_setup *setup, struct rte_mempool *const *rx_pools);
/* As above. With `gather`, the port is also set up to send chains of buffers. */
int xs_port_configure(uint16_t port, const struct xs_port_setup *setup, bool gather,
		      struct rte_mempool *const *rx_pools);
bool xs_port_can_gather(uint16_t port);
int xs_port_stats(uint16_t port, struct xs_port_stats *stats);
bool xs_port_link_is_up(uint16_t port);
/* `macs` holds `count` addresses of six bytes each. */
int xs_port_set_groups(uint16_t port, const uint8_t *macs, uint32_t count);
int xs_port_add_address(uint16_t port, const uint8_t *mac);
/* In host byte order. A source of 0 matches any. */
int xs_port_steer(uint16_t port, uint32_t source, uint32_t destination, uint16_t udp_port, uint16_t queue,
		  void **rule);
void xs_port_unsteer(uint16_t port, void *rule);
int xs_port_xstat(uint16_t port, const char *name, uint64_t *value);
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
