pkg_check_modules(LIBNBD REQUIRED IMPORTED_TARGET libnbd)

file(GLOB sources CONFIGURE_DEPENDS *.c)
add_executable(tierblk ${sources})
target_link_libraries(tierblk tierblk_core PkgConfig::LIBNBD)
install(TARGETS tierblk)
