# yaml-language-server: $schema=../dist/config.schema.json
name: shop
stores:
  - type: memory
    maxBytes: 67108864
  - type: redis
    url: ${REDIS_URL:-redis://localhost:6379}
    namespace: shop
breaker:
  timeout: 250ms
rules:
  staleIfError: 1h
routes:
  /products:
    ttl: 30s
    tags: [products]
  /products/:id:
    ttl: 5m
    tags: ['product:{id}']
  PUT /products/:id:
    invalidates: [products, 'product:{id}']
  /admin/*: false
postgres:
  url: ${DATABASE_URL:-postgres://localhost/shop}
  tables:
    products:
      tags: [products, 'product:{id}']
warm:
  base: http://localhost:3000
  urls: [/products, /products/1]
