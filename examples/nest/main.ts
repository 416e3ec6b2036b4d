// Run it with `npm run demo:nest`, and add `-- --fastify` for Nest's other platform.
import { Module } from '@nestjs/common'
import { NestFactory } from '@nestjs/core'
import { ExpressAdapter } from '@nestjs/platform-express'
import { FastifyAdapter } from '@nestjs/platform-fastify'
import { HerdlessModule } from 'herdless/nestjs'
import { ProductsController } from './products.controller.js'

@Module({
  imports: [HerdlessModule.forRoot({ ttl: '1m', staleIfError: '1h' })],
  controllers: [ProductsController],
})
class AppModule {}

async function start() {
  const adapter = process.argv.includes('--fastify') ? new FastifyAdapter() : new ExpressAdapter()
  const app = await NestFactory.create(AppModule, adapter, { logger: ['error', 'warn'] })
  await app.listen(process.env.PORT ?? 3000, '127.0.0.1')
  const url = await app.getUrl()
  console.log(`Try each twice, and watch Cache-Status:
  curl -i ${url}/products/1
  curl -i ${url}/me -H 'Authorization: Bearer ada'`)
}

void start()
