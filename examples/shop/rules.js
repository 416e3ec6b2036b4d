/** The same options serve both frameworks. */
export const rules = {
  staleIfError: '1h',
  routes: {
    '/products': { ttl: '1m', tags: ['products'] },
    '/products/:id': { ttl: '5m', tags: ['product:{id}'] },
    'PUT /products/:id': { invalidates: ['product:{id}', 'products'] },
    '/offer': { ttl: '1s', staleWhileRevalidate: '5m' },
  },
}
