#include "shim.h"

#include <stdio.h>
#include <string.h>

#include <rte_cycles.h>
#include <rte_log.h>
#include <rte_mbuf_dyn.h>
#include <rte_mbuf_pool_ops.h>
#include <rte_version.h>

#define ASSERT_WIDTH(field, bytes) \
	_Static_assert(sizeof(((struct rte_mbuf *)0)->field) == (bytes), "the width of rte_mbuf." #field " changed")

ASSERT_WIDTH(buf_len, 2);
ASSERT_WIDTH(data_off, 2);
ASSERT_WIDTH(data_len, 2);
ASSERT_WIDTH(pkt_len, 4);
ASSERT_WIDTH(nb_segs, 2);
ASSERT_WIDTH(refcnt, 2);
ASSERT_WIDTH(ol_flags, 8);
ASSERT_WIDTH(tx_offload, 8);

int xs_errno(void)
{
	return rte_errno;
}

void xs_log_to_stderr(void)
{
	rte_openlog_stream(stderr);
}

uint64_t xs_cycles(void)
{
	return rte_rdtsc();
}

const char *xs_version(void)
{
	return rte_version();
}

struct rte_mempool *xs_pool_create_in_pages(const char *name, unsigned count, unsigned cache, int socket)
{
	size_t bytes = (size_t)count * XS_PAGE;
	const struct rte_memzone *zone = rte_memzone_reserve_aligned(name, bytes, socket, 0, XS_PAGE);
	struct rte_mempool *pool = NULL;
	int error;

	if (zone != NULL)
		pool = rte_mempool_create_empty(name, count, XS_MBUF_SIZE + XS_HEADROOM + XS_PAGE_ROOM, cache,
						sizeof(struct rte_pktmbuf_pool_private), socket, RTE_MEMPOOL_F_NO_SPREAD);
	error = pool == NULL ? -rte_errno : rte_mempool_set_ops_byname(pool, rte_mbuf_best_mempool_ops(), NULL);
	if (error == 0) {
		rte_pktmbuf_pool_init(pool, NULL);
		if (rte_mempool_populate_virt(pool, zone->addr, bytes, zone->hugepage_sz, NULL, NULL) != (int)count)
			error = -ENOMEM;
	}
	if (error != 0) {
		rte_mempool_free(pool);
		rte_memzone_free(zone);
		rte_errno = -error;
		return NULL;
	}
	rte_mempool_obj_iter(pool, rte_pktmbuf_init, NULL);
	return pool;
}

int xs_alloc_bulk(struct rte_mempool *pool, struct rte_mbuf **mbufs, unsigned count)
{
	return rte_pktmbuf_alloc_bulk(pool, mbufs, count);
}

void xs_free(struct rte_mbuf *mbuf)
{
	rte_pktmbuf_free(mbuf);
}

bool xs_gather(const struct rte_mbuf *mbuf, uint8_t *to)
{
	const void *bytes = rte_pktmbuf_read(mbuf, 0, mbuf->pkt_len, to);

	if (bytes != NULL && bytes != to)
		memcpy(to, bytes, mbuf->pkt_len);
	return bytes != NULL;
}

int xs_register_timestamp(bool transmit, int *offset, uint64_t *flag)
{
	int failed = transmit ? rte_mbuf_dyn_tx_timestamp_register(offset, flag)
			      : rte_mbuf_dyn_rx_timestamp_register(offset, flag);

	return failed ? -ENOSPC : 0;
}

uint16_t xs_rx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_rx_burst(port, queue, mbufs, count);
}

uint16_t xs_tx_burst(uint16_t port, uint16_t queue, struct rte_mbuf **mbufs, uint16_t count)
{
	return rte_eth_tx_burst(port, queue, mbufs, count);
}
