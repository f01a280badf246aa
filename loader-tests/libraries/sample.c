/* A library that has a manifest and nothing else. */

#if defined(_WIN32)
#define SECTION ".plugyrd"
#elif defined(__APPLE__)
#define SECTION "__DATA,__plugyard"
#else
#define SECTION ".plugyard"
#endif

#ifdef _WIN32
__declspec(dllexport)
#endif
__attribute__((section(SECTION))) const char manifest[] =
    "{\"format\":1,\"id\":\"sample\",\"version\":\"1.2.3\"}";
